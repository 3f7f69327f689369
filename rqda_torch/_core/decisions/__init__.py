"""From scores to decisions: prediction sets, prevalence and wrong labels, all from held-out scores."""
