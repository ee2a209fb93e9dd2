from bayesfish.cli.main import main

main()
