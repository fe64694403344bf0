"""A workchain of your own, which relaxes a crystal with pw.x and then makes its Wannier functions.

verdi presto      # if you have no profile
verdi config set runner.poll.interval 1
verdi run examples/relax_then_wannierize.py

To submit it to the daemon, put the class in a module that the daemon can import.
"""

from aiida import engine, orm
from aiida.plugins import DataFactory, WorkflowFactory
from ase.build import bulk

from aiida_scdm.campaign import local_codes

PwBaseWorkChain = WorkflowFactory('quantumespresso.pw.base')
WannierizeWorkChain = WorkflowFactory('scdm.wannierize')


class RelaxThenWannierizeWorkChain(engine.WorkChain):
    """Relax the atoms of a crystal, and Wannierize the result."""

    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.expose_inputs(PwBaseWorkChain, namespace='relax')
        spec.expose_inputs(WannierizeWorkChain, namespace='wannierize', exclude=('structure',))
        spec.expose_outputs(WannierizeWorkChain, namespace='wannierize')
        spec.output('structure', valid_type=orm.StructureData, help='The relaxed crystal.')
        spec.exit_code(300, 'ERROR_STEP_FAILED', 'The {step} step failed: {message}')
        spec.outline(cls.run_relax, cls.run_wannierize, cls.results)

    def run_relax(self):
        """Launch pw.x."""
        return engine.ToContext(relax=self.submit(PwBaseWorkChain, **self.exposed_inputs(PwBaseWorkChain, 'relax')))

    def run_wannierize(self):
        """Launch `scdm.wannierize` on the relaxed crystal."""
        relax = self.ctx.relax
        if not relax.is_finished_ok:
            return self.exit_codes.ERROR_STEP_FAILED.format(step='relax', message=relax.exit_message)
        self.out('structure', relax.outputs.output_structure)
        inputs = self.exposed_inputs(WannierizeWorkChain, 'wannierize')
        inputs.structure = relax.outputs.output_structure
        return engine.ToContext(wannierize=self.submit(WannierizeWorkChain, **inputs))

    def results(self):
        """Attach the outputs. A flagged result has them all, and an exit status other than zero."""
        wannierize = self.ctx.wannierize
        self.out_many(self.exposed_outputs(wannierize, WannierizeWorkChain, 'wannierize'))
        if not wannierize.is_finished_ok:
            return self.exit_codes.ERROR_STEP_FAILED.format(step='wannierize', message=wannierize.exit_message)
        return None


def silicon_inputs():
    """Return the inputs for silicon with one atom out of place, at a cutoff and on a mesh that take seconds."""
    atoms = bulk('Si', a=5.431)
    atoms.positions[1] += 0.05
    structure = orm.StructureData(ase=atoms)
    codes = local_codes()  # or your own: {'pw': orm.load_code('pw@cluster'), 'job': orm.load_code(...)}
    options = {'resources': {'num_machines': 1, 'num_mpiprocs_per_machine': 1}, 'withmpi': False}
    pseudos = {'Si': DataFactory('pseudo.upf').get_or_create('/usr/share/espresso/pseudo/Si.pz-vbc.UPF')}
    cutoffs = {'ecutwfc': 12.0, 'ecutrho': 48.0}

    pw = {'pseudos': pseudos, 'parameters': {'CONTROL': {'calculation': 'relax'}, 'SYSTEM': cutoffs}}
    relax = PwBaseWorkChain.get_builder_from_protocol(
        codes['pw'], structure, 'fast', {'pw': pw, 'kpoints_distance': 0.6}, options=options
    )
    settings = {'valence_only': True, 'kpoints_distance': 0.6, 'tolerance': 500.0}
    wannierize = WannierizeWorkChain.get_builder_from_protocol(
        codes, structure, 'fast', {'pseudos': pseudos, 'cutoffs': cutoffs, 'parameters': settings}, options=options
    )
    del wannierize['structure']
    return {'relax': relax, 'wannierize': wannierize}


if __name__ == '__main__':
    outputs, node = engine.run_get_node(RelaxThenWannierizeWorkChain, **silicon_inputs())
    if not node.is_finished_ok:
        raise SystemExit(f'{node.exit_message} See `verdi process report {node.pk}`.')
    bond = outputs['structure'].get_ase().get_distance(0, 1, mic=True)
    spreads = ', '.join(f'{spread:.2f}' for spread in outputs['wannierize']['summary']['spreads'])
    print(f'The bond is {bond:.3f} Å long. The spreads are {spreads} Å².')
