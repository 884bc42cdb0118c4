from jdiff.results.fit import Fit
class VectorFit(Fit):
    def _with_misfits(self): return self
