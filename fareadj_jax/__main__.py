"""`python -m fareadj_jax` is the `fareadj` command."""

from fareadj_jax.cli.main import main

raise SystemExit(main())
