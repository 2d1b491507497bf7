"""Models, contracts, and the choice of coordinates, domain and resolution that prices them to a tolerance."""
