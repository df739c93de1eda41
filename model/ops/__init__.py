"""Operations without weights, which the networks and the rules share; and the devices that they run on."""
