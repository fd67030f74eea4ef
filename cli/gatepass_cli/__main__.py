from gatepass_cli.main import main

main()
