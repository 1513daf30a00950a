"""Recommendations, rings, teams, measures, rival models and pictures.

Each is a plain function of a `Graph` or a `Subgraph`.
"""

from bicore_db.analysis.communities import significant_communities, team
from bicore_db.analysis.core_map import plot_cores
from bicore_db.analysis.drawing import plot_community
from bicore_db.analysis.evaluation import evaluate
from bicore_db.analysis.measures import jaccard, quality
from bicore_db.analysis.recommendations import recommend, recommend_all
from bicore_db.analysis.rings import Ring, rings, suspects
from bicore_db.analysis.rival_models import biclique, bitruss, compare, high_average, index_sizes
from bicore_db.analysis.similarity import similar, similar_all

__all__ = [
    "Ring",
    "biclique",
    "bitruss",
    "compare",
    "evaluate",
    "high_average",
    "index_sizes",
    "jaccard",
    "plot_community",
    "plot_cores",
    "quality",
    "recommend",
    "recommend_all",
    "rings",
    "significant_communities",
    "similar",
    "similar_all",
    "suspects",
    "team",
]
