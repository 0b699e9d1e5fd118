from pointmass.cli.main import main

raise SystemExit(main())
