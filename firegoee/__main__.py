from firegoee._cli.main import main

main()
