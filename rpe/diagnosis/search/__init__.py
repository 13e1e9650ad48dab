"""Which terms of the library pay: screened by score tests, then fitted in full and ranked."""
