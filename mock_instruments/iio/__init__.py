"""Mock IIOD servers: the Phaser's Raspberry Pi, and the Pluto."""
