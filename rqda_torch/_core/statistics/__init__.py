"""What `ClassStatistics` keeps of each class."""
