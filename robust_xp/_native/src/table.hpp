// The coordinates of one member's rows in float64, read in blocks that stay in the cache.
// Python twin: _backend/products.py.
#pragma once

#include <array>

#include "block.hpp"
#include "threads.hpp"

namespace robust {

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
    keep_copy();
  }

  // A sample is always copied, since its rows lie far apart.
  Table sample(Buffer<int> chosen) const {
    if (!chosen) {
      return *this;
    }
    Table sampled(columns, rows.sample(chosen), false);
    sampled.keep_copy();
    return sampled;
  }

  // Whether there are so many coordinates that kernels with them in the lanes are faster.
  bool is_wide() const { return size > most_narrow; }

  // All coordinates, one row after another.
  Buffer<double> row_by_row() const {
    const Buffer<double> z(size_t(rows.n) * size);
    for (int i = 0; i < rows.n; ++i) {
      read_row(i, &z[size_t(i) * size]);
    }
    return z;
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
        block.prefetch(to, i);
        int j = from;
        for (; (to - j) % Block::panel; ++j) {
          norms.add_square(block.combine(&matrix[triangle(j)], j + 1, i));
        }
        for (; j < to; j += Block::panel) {
          block.combine_lower(matrix.begin(), j, i, [&](int, Strip x) { norms.add_square(x); });
        }
        norms.store(&out[block.first + i]);
      }
    });
    return out;
  }

  // The sum over the rows of w z z'.
  Buffer<double> moments(Buffer<doubles> weights) const {
    if (is_wide()) {
      const auto few = few_with_weight(weights);
      if (few.size()) {
        const Table sampled(columns, rows.sample(few), false);
        const auto own = sampled.rows.buffer();
        for (int i = 0; i < sampled.rows.n; ++i) {
          scalars(own)[i] = Rows::at(weights, few[i]) * rows.weight_of(few[i]);
        }
        return sampled.moments(sampled.rows.pad(own, 0));
      }
    }
    auto make_left = [&](Block block, Block left) {
      weigh(block, &weights[block.first], size, left);
    };
    return cross_products(make_left, weights);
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
      block.prefetch(count, i);
      Strip w = Strip::load(weights + i);
      if (rows.weights) {
        w = w.times(&rows.weights[block.first + i]);
      }
      for (int j = 0; j < count; ++j) {
        w.times(block[j] + i).store(out[j] + i);
      }
    }
  }

  // The lower triangle of the sum of a z', where `make_left(block, a)` gives the columns a. If
  // `support` is given, a is 0 in the rows where that is.
  template <class F>
  Buffer<double> cross_products(F make_left, Buffer<doubles> support = {}) const {
    const int n_entries = triangle(size);
    const Buffer<double> partial(size_t(n_chunks()) * n_entries);
    for_each_chunk([&](int chunk, auto blocks) {
      const auto entries = partial.part(chunk, n_entries);
      if (is_wide()) {
        wide_products(blocks, make_left, support, entries);
      } else {
        narrow_products(blocks, make_left, entries);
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
  static constexpr int most_narrow = 64;
  static constexpr int blocks_in_chunk = 16;  // what one thread takes at a time
  static constexpr int tile = 3;              // its square fills the registers
  using Tile = std::array<std::array<doubles, tile>, tile>;

  int n_blocks() const { return ceil_div(rows.n, Block::n_rows); }
  int n_chunks() const { return ceil_div(n_blocks(), blocks_in_chunk); }
  size_t block_size() const { return size_t(size) * Block::stride; }

  // The rows whose weight is not 0, if they are so few that gathering them pays. Otherwise none.
  Buffer<int> few_with_weight(Buffer<doubles> weights) const {
    const int most = rows.n / 16;
    const Buffer<int> found(most + 1);
    int count = 0;
    for (int i = 0; i < rows.n && count <= most; ++i) {
      found[count] = i;
      count += Rows::at(weights, i) != 0;
    }
    return found.part(0, count <= most ? count : 0);
  }

  void keep_copy() {
    copy_ = Buffer<doubles>(n_blocks() * block_size());
    Team::for_each(n_blocks(), block_size(), [&](int b) { load(b, copy_.part(b, block_size())); });
  }

  // One chunk's share of the cross products, with a vector of rows for each entry.
  template <class B, class F>
  void narrow_products(B blocks, F make_left, Buffer<double> entries) const {
    const int n_tiles = ceil_div(size, tile);
    const Buffer<Tile> tiles(triangle(n_tiles));
    const Block left = Block::in(Buffer<doubles>(block_size()));
    bool is_first = true;
    blocks([&](Block block) {
      make_left(block, left);
      for (int a = 0; a < n_tiles; ++a) {
        for (int b = 0; b < a; ++b) {
          add_tile<false>(left, a, block, b, is_first, tiles[triangle(a) + b]);
        }
        add_tile<true>(left, a, block, a, is_first, tiles[on_diagonal(a)]);
      }
      is_first = false;
    });
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j <= i; ++j) {
        entries[triangle(i) + j] =
            sum_of_lanes(tiles[triangle(i / tile) + j / tile][i % tile][j % tile]);
      }
    }
  }

  // The same for many coordinates, where it pays to pass over the rows outside the `support`.
  template <class B, class F>
  void wide_products(B blocks, F make_left, Buffer<doubles> support, Buffer<double> entries) const {
    const Block left = Block::in(Buffer<doubles>(block_size()));
    const Buffer<int> listed(Block::n_rows);
    entries.fill(0);
    blocks([&](Block block) {
      const int first = block.first * lanes<doubles>;
      int count = 0;
      for (int i = 0; i < std::min(Block::n_rows, rows.n - first); ++i) {
        listed[count] = i;
        count += !support || Rows::at(support, first + i) != 0;
      }
      if (count) {
        make_left(block, left);
        add_outer_products(left, block, size, listed.part(0, count), entries.begin());
      }
    });
  }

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
            columns.strides[0] / ptrdiff_t(sizeof(double)), (b + 2) * Block::n_rows <= rows.n};
  }

  // Zeros fill the last strip.
  double* load(int b, Buffer<doubles> memory) const {
    const int count = std::min(Block::n_rows, rows.n - b * Block::n_rows);
    const int last_strip = (count - 1) / (unroll * lanes<doubles>);
    const Block out = Block::in(memory);
    for (int j = 0; j < size; ++j) {
      Strip{}.store(out[j] + last_strip * unroll);
    }
    if (is_wide() && columns.type == Array::float64 && columns.strides[0] == sizeof(double)) {
      for (int i = 0; i < count; ++i) {  // each row is in one piece, so read it in order
        const Array row = columns.transposed()[rows.place(b * Block::n_rows + i)];
        for (int j = 0; j < size; ++j) {
          out.data[j * out.step + i] = reinterpret_cast<const double*>(row.data)[j];
        }
      }
      return out.data;
    }
    for (int j = 0; j < size; ++j) {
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
