from streamion.cli import main

main()
