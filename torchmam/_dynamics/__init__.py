"""What a system does without noise: its flow, its fixed points, and how they are joined."""
