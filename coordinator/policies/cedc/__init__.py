"""The policies of Xia et al. 2020, Online Collaborative Data Caching in Edge Computing."""
