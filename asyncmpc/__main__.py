from asyncmpc.cli import main

main()
