from mpipol.cli.main import main

raise SystemExit(main())
