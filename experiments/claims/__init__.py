"""How often a claim is made where it is false, and missed where it is true."""
