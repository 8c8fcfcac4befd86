import sys

from sam_jax.cli import main

sys.exit(main())
