from tdflex.cli.commands import main

main()
