"""How the pipeline breaks an option into claims of one solve each, and reads values and Greeks from those."""
