"""From fits to a tariff's tables: band the numbers, choose base levels and balance."""
