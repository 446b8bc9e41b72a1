"""``python -m tensorglm`` is the ``tensorglm`` command."""

import sys

from tensorglm._cli import main

if __name__ == "__main__":
    sys.exit(main())
