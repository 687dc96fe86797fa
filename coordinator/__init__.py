"""The slot loop, the centralized policies, and the engines that carry messages."""
