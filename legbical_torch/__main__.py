from legbical_torch.cli import main

main()
