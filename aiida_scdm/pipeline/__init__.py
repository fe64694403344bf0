"""From states to a model and its files. The library, the commands and the workchains all call these functions."""
