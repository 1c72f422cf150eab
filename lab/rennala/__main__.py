from rennala.cli import main

main()
