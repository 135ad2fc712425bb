"""Single runs, sweeps, evaluation and the paper's figures. Private."""
