"""The pooled covariance, the covariance of each class in its eigenbasis, and their regularisers."""
