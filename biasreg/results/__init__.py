"""What users get back: result objects, summaries and plots."""
