"""The node types that this plugin stores."""
