"""`python train.py ARGS` is `nbwpg train ARGS`."""

import sys

from nbwpg_torch.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
