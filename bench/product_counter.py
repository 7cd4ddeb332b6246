"""Counts the matrix products that robust_xp makes on NumPy. Import it first.

NumPy's `@` cannot be patched, and a wrapped array would take other paths. So robust_xp is compiled
with a call in place of each `@`.
"""

import ast
import builtins
import collections
import contextlib
import sys
from importlib.machinery import PathFinder, SourceFileLoader

import numpy as np

_matmul = np.matmul
_tally = None


@contextlib.contextmanager
def counting():
    """Gives the operations in products, by dtype. For one thread."""
    global _tally
    _tally = collections.Counter()
    try:
        yield _tally
    finally:
        _tally = None


def _counted_product(left, right, *args, **kwargs):
    result = _matmul(left, right, *args, **kwargs)
    if _tally is not None:
        _tally[result.dtype.name] += 2 * result.size * left.shape[-1]
    return result


class _Rewriter(ast.NodeTransformer):
    def visit_BinOp(self, node):
        self.generic_visit(node)
        if not isinstance(node.op, ast.MatMult):
            return node
        call = ast.Call(ast.Name("_counted_product", ast.Load()), [node.left, node.right], [])
        return ast.fix_missing_locations(ast.copy_location(call, node))


class _Loader(SourceFileLoader):
    def get_code(self, name):
        return compile(_Rewriter().visit(ast.parse(self.get_source(name))), self.path, "exec")


class _Finder:
    @staticmethod
    def find_spec(name, path, target=None):
        spec = PathFinder.find_spec(name, path) if name.startswith("robust_xp.") else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec


assert "robust_xp" not in sys.modules, "import product_counter before robust_xp"
builtins._counted_product = np.matmul = _counted_product
sys.meta_path.insert(0, _Finder)
