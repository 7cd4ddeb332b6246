// The coordinates of one member's rows in float64, read in blocks that stay in the cache.
// Python twin: _backend/products.py.
#pragma once

#include <array>

#include "linalg.hpp"
#include "rows.hpp"
#include "threads.hpp"

namespace robust {

typedef double unaligned __attribute__((vector_size(vector_bytes), aligned(sizeof(double))));

// `unroll` vectors. They are named fields, not an array, so that they stay in registers.
struct Strip {
  doubles a, b, c, d;

  static Strip load(const unaligned* x) { return {x[0], x[1], x[2], x[3]}; }
  template <class F>
  Strip map(F f) const {
    return {f(a), f(b), f(c), f(d)};
  }
  Strip times(const unaligned* x) const { return {a * x[0], b * x[1], c * x[2], d * x[3]}; }
  void add_product(double factor, const unaligned* x) {
    a += factor * x[0];
    b += factor * x[1];
    c += factor * x[2];
    d += factor * x[3];
  }
  void add_square(Strip x) {
    a += x.a * x.a;
    b += x.b * x.b;
    c += x.c * x.c;
    d += x.d * x.d;
  }
  void store(unaligned* out) const {
    out[0] = a;
    out[1] = b;
    out[2] = c;
    out[3] = d;
  }
};

struct Block {
  static constexpr int n_rows = 128;
  static constexpr int n_vectors = n_rows / lanes<doubles>;
  // A spare cache line keeps the columns from competing for the same sets of the cache.
  static constexpr int stride = n_vectors + 64 / vector_bytes;

  double* data;
  int first, size;                           // in vectors
  ptrdiff_t step = stride * lanes<doubles>;  // from one column to the next

  static Block in(Buffer<doubles> memory) { return {scalars(memory).begin(), 0, 0}; }
  unaligned* operator[](int column) const {
    return reinterpret_cast<unaligned*>(data + column * step);
  }

  // The sum of the first `count` columns times `factors`, from vector `i` on.
  ALWAYS_INLINE Strip combine(const double* factors, int count, int i) const {
    Strip sums{};
    for (int j = 0; j < count; ++j) {
      sums.add_product(factors[j], (*this)[j] + i);
    }
    return sums;
  }
};

class Table {
 public:
  const Array columns;
  const Rows rows;
  const int size;

  // For many passes over the rows, the table keeps its own copy of them if that is small.
  Table(Array columns, Rows rows, bool for_many_passes = true)
      : columns(columns), rows(rows), size(columns.size()) {
    const size_t bytes = n_blocks() * block_size() * vector_bytes;
    if (!for_many_passes || bytes > (is_direct() ? most_bytes_to_align : most_bytes_to_copy)) {
      return;
    }
    copy_ = Buffer<doubles>(n_blocks() * block_size());
    Team::for_each(n_blocks(), block_size(), [&](int b) { load(b, copy_.part(b, block_size())); });
  }

  Table sample(Buffer<int> chosen) const {
    return chosen ? Table(columns, rows.sample(chosen)) : *this;
  }

  // The coordinates of one row.
  void read_row(int row, double* out) const {
    if (!copy_) {
      return columns.transposed()[rows.place(row)].read(out, size);
    }
    const double* first = scalars(copy_.part(row / Block::n_rows, block_size())).begin();
    for (int j = 0; j < size; ++j) {
      out[j] = first[j * Block::stride * lanes<doubles> + row % Block::n_rows];
    }
  }

  template <class F>
  void for_each_block(F visit) const {
    for_each_chunk([&](int, auto blocks) { blocks(visit); });
  }

  // Each row's product with `factors`, passed through `finish`.
  template <class F>
  Buffer<doubles> project(Buffer<double> factors, Buffer<doubles> out, F finish) const {
    for_each_block([&](Block block) {
      for (int i = 0; i < block.size; i += unroll) {
        block.combine(factors.begin(), size, i).map(finish).store(&out[block.first + i]);
      }
    });
    return out;
  }

  // Each row's sum of squared products with the rows `from` up to `to` of a lower triangle.
  Buffer<doubles> squared_norms(Buffer<double> matrix, int from, int to,
                                Buffer<doubles> out) const {
    for_each_block([&](Block block) {
      for (int i = 0; i < block.size; i += unroll) {
        Strip norms{};
        for (int j = from; j < to; ++j) {
          norms.add_square(block.combine(&matrix[triangle(j)], j + 1, i));
        }
        norms.store(&out[block.first + i]);
      }
    });
    return out;
  }

  // The sum over the rows of w z z'.
  Buffer<double> moments(Buffer<doubles> weights) const {
    return cross_products(
        [&](Block block, Block left) { weigh(block, &weights[block.first], size, left); });
  }

  // The sum over the rows of w z.
  void weighted_sums(Buffer<doubles> weights, Buffer<double> out) const {
    const auto partial = Buffer<doubles>::zeros(size_t(n_chunks()) * size);
    for_each_chunk([&](int chunk, auto blocks) {
      const Block weighted = Block::in(Buffer<doubles>(block_size()));
      blocks([&](Block block) {
        weigh(block, &weights[block.first], size, weighted);
        for (int j = 0; j < size; ++j) {
          for (int i = 0; i < block.size; ++i) {
            partial[chunk * size + j] += weighted[j][i];
          }
        }
      });
    });
    out.fill(0);
    for (size_t e = 0; e < partial.size(); ++e) {
      out[e % size] += sum_of_lanes(partial[e]);
    }
  }

  // The first `count` columns of `block`, times `weights` and the rows' own.
  void weigh(Block block, const doubles* weights, int count, Block out) const {
    for (int i = 0; i < block.size; i += unroll) {
      Strip w = Strip::load(weights + i);
      if (rows.weights) {
        w = w.times(&rows.weights[block.first + i]);
      }
      for (int j = 0; j < count; ++j) {
        w.times(block[j] + i).store(out[j] + i);
      }
    }
  }

  // The lower triangle of the sum of a z', where `make_left(block, a)` gives the columns a.
  template <class F>
  Buffer<double> cross_products(F make_left) const {
    const int n_entries = triangle(size);
    const int n_tiles = ceil_div(size, tile);
    const Buffer<double> partial(size_t(n_chunks()) * n_entries);
    for_each_chunk([&](int chunk, auto blocks) {
      const Buffer<Tile> tiles(triangle(n_tiles));
      const Block left = Block::in(Buffer<doubles>(block_size()));
      blocks([&](Block block) {
        make_left(block, left);
        const bool is_first = block.first == chunk * blocks_in_chunk * Block::n_vectors;
        for (int a = 0; a < n_tiles; ++a) {
          for (int b = 0; b < a; ++b) {
            add_tile<false>(left, a, block, b, is_first, tiles[triangle(a) + b]);
          }
          add_tile<true>(left, a, block, a, is_first, tiles[on_diagonal(a)]);
        }
      });
      double* entries = &partial[size_t(chunk) * n_entries];
      for (int i = 0; i < size; ++i) {
        for (int j = 0; j <= i; ++j) {
          entries[triangle(i) + j] =
              sum_of_lanes(tiles[triangle(i / tile) + j / tile][i % tile][j % tile]);
        }
      }
    });
    // In a fixed order, so that no result depends on the threads.
    for (int chunk = 1; chunk < n_chunks(); ++chunk) {
      for (int e = 0; e < n_entries; ++e) {
        partial[e] += partial[size_t(chunk) * n_entries + e];
      }
    }
    return partial.part(0, n_entries);
  }

 private:
  static constexpr size_t most_bytes_to_copy = size_t{4} << 20;
  static constexpr size_t most_bytes_to_align = size_t{256} << 10;
  static constexpr int blocks_in_chunk = 16;  // what one thread takes at a time
  static constexpr int tile = 3;              // its square fills the registers
  using Tile = std::array<std::array<doubles, tile>, tile>;

  int n_blocks() const { return ceil_div(rows.n, Block::n_rows); }
  int n_chunks() const { return ceil_div(n_blocks(), blocks_in_chunk); }
  size_t block_size() const { return size_t(size) * Block::stride; }

  // `visit(chunk, blocks)`, where `blocks(f)` calls f for each block of the chunk.
  template <class F>
  void for_each_chunk(F visit) const {
    const double cycles = double(blocks_in_chunk) * Block::n_vectors * triangle(size);
    Team::for_each(n_chunks(), cycles, [&](int chunk) {
      const auto scratch = copy_ ? Buffer<doubles>() : Buffer<doubles>(block_size());
      visit(chunk, [&](auto use) {
        const int end = std::min(n_blocks(), (chunk + 1) * blocks_in_chunk);
        for (int b = chunk * blocks_in_chunk; b < end; ++b) {
          use(block(b, scratch));
        }
      });
    });
  }

  // Whether a whole block can be read where it lies.
  bool is_direct() const {
    return columns.type == Array::float64 && columns.strides[1] == sizeof(double) && !rows.index;
  }

  Block block(int b, Buffer<doubles> scratch) const {
    const int first = b * Block::n_vectors;
    const int count = std::min(rows.size() - first, Block::n_vectors);
    if (copy_) {
      return {scalars(copy_.part(b, block_size())).begin(), first, count};
    }
    if (!is_direct() || (b + 1) * Block::n_rows > rows.n) {
      return {load(b, scratch), first, count};
    }
    return {reinterpret_cast<double*>(columns.data) + b * Block::n_rows, first, count,
            columns.strides[0] / ptrdiff_t(sizeof(double))};
  }

  // Zeros fill the last strip.
  double* load(int b, Buffer<doubles> memory) const {
    const int count = std::min(Block::n_rows, rows.n - b * Block::n_rows);
    const int last_strip = (count - 1) / (unroll * lanes<doubles>);
    const Block out = Block::in(memory);
    for (int j = 0; j < size; ++j) {
      Strip{}.store(out[j] + last_strip * unroll);
      columns[j].read(out.data + j * out.step, count, rows.index.begin(), b * Block::n_rows);
    }
    return out.data;
  }

  // Adds one block's share to tile (a, b) of the cross products of `left` and `right`.
  template <bool is_diagonal>
  void add_tile(Block left, int a, Block right, int b, bool is_first, Tile& total) const {
    const unaligned* lefts[tile];
    const unaligned* rights[tile];
    for (int t = 0; t < tile; ++t) {
      lefts[t] = left[std::min(a * tile + t, size - 1)];
      rights[t] = right[std::min(b * tile + t, size - 1)];
    }
    Tile sums{};
    for (int i = 0; i < right.size; ++i)
#pragma GCC unroll 3
      for (int s = 0; s < tile; ++s)
#pragma GCC unroll 3
        for (int t = 0; t < tile; ++t) {
          if (!is_diagonal || t <= s) {
            sums[s][t] += lefts[s][i] * rights[t][i];
          }
        }
#pragma GCC unroll 3
    for (int s = 0; s < tile; ++s)
#pragma GCC unroll 3
      for (int t = 0; t < tile; ++t) {
        total[s][t] = is_first ? sums[s][t] : total[s][t] + sums[s][t];
      }
  }

  Buffer<doubles> copy_;
};

}  // namespace robust
