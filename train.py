"""`python train.py ARGS` is `nbwpg train ARGS`."""

import gc
import sys

if __name__ == "__main__":
    gc.disable()  # imports make no garbage, and collecting during them slows a short run
    from nbwpg_torch.cli.main import main

    gc.enable()
    main(["train", *sys.argv[1:]])
