from ssqp_stream.cli import main

main()
