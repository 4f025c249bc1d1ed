from jaxeco.cli.app import main

main()
