"""Finding and reading images, and the networks that embed them. Nothing here imports Lightning."""
