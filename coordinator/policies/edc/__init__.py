"""The policies of Xia et al. 2019, Graph-based Optimal Data Caching in Edge Computing."""
