from rbfem.cli import main

main()
