"""What runs when: taking every input through download, probe and mining, within the limits of disk and network."""
