from edgeflock.cli import main

main()
