"""`python -m elasticfusion_ros` is the `elasticfusion` command."""

from elasticfusion_ros.cli.main import main

if __name__ == "__main__":
    main()
