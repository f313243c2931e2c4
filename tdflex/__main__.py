from tdflex.cli import main

main()
