from indexsvc_cli.main import main

main()
