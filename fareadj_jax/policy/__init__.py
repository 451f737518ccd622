"""What is open: from booking limits and bid prices to the seats available."""
