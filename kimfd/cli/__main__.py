from kimfd.cli import main

main()
