"""Storage planning by expected gains (Ghasemi Damavandi, Martí and Krishnamurthy 2018)."""
