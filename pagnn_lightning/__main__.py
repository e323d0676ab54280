"""``python -m pagnn_lightning`` is ``pagnn``, for launchers such as torchrun."""

import sys

from pagnn_lightning.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
