"""The paper's uses, measures, rival models and pictures, as functions of a Graph or a Subgraph."""

from bicore_db.analysis.bicliques import biclique
from bicore_db.analysis.butterflies import bitruss
from bicore_db.analysis.comparison import compare, high_average
from bicore_db.analysis.core_map import plot_cores
from bicore_db.analysis.drawing import plot_community
from bicore_db.analysis.measures import jaccard, quality
from bicore_db.analysis.rings import Ring, rings
from bicore_db.analysis.sizes import index_sizes
from bicore_db.analysis.uses import recommend, significant_communities, team

__all__ = [
    "Ring",
    "biclique",
    "bitruss",
    "compare",
    "high_average",
    "index_sizes",
    "jaccard",
    "plot_community",
    "plot_cores",
    "quality",
    "recommend",
    "rings",
    "significant_communities",
    "team",
]
