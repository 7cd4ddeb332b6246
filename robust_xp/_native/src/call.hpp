// One call from Python: its keyword arguments, and the loop over the members of its stack. The
// caller is `run` in _native/stage.py.
#pragma once

#include <nanobind/nanobind.h>

#include <string_view>

#include "array.hpp"
#include "gil.hpp"
#include "threads.hpp"

namespace robust {

namespace nb = nanobind;

class Call {
 public:
  explicit Call(nb::kwargs arguments) : arguments_(arguments) {}
  ~Call() {
    for (Py_buffer& view : views_) {
      PyBuffer_Release(&view);
    }
  }

  double number(const char* name) const { return nb::cast<double>(arguments_[name]); }
  int integer(const char* name) const { return nb::cast<int>(arguments_[name]); }
  bool flag(const char* name) const { return nb::cast<bool>(arguments_[name]); }

  // An array of any layout, or None.
  Array input(const char* name) { return view(name, PyBUF_RECORDS_RO); }
  Array output(const char* name) { return view(name, PyBUF_RECORDS | PyBUF_C_CONTIGUOUS); }

  // Calls `stage(member)`, which takes about `cycles`, without the GIL. The output `handed_back`
  // tells which members threw HandBack.
  template <class F>
  void for_each_member(double cycles, F stage) {
    const Array handed_back = output("handed_back");
    const int n_threads = integer("n_threads");
    auto run = [&](int member) {
      try {
        stage(member);
        handed_back.set(member, false);
      } catch (HandBack) {
        handed_back.set(member, true);
      }
    };
    try {
      without_gil([&](auto has_signal) {
        Team team(n_threads, has_signal);
        Team::for_each(handed_back.size(), cycles, run);
      });
    } catch (Interrupted) {
      throw nb::python_error();
    }
  }

 private:
  Array view(const char* name, int flags) {
    const nb::object object = arguments_[name];
    Array array;
    if (object.is_none()) {
      return array;
    }
    Py_buffer view;
    if (PyObject_GetBuffer(object.ptr(), &view, flags)) {
      throw nb::python_error();
    }
    views_.push_back(view);
    if (view.ndim > Array::most_axes) {
      throw nb::value_error("An array has too many axes.");
    }
    array.data = static_cast<char*>(view.buf);
    array.type = type_of(view);
    for (int axis = 0; axis < view.ndim; ++axis) {
      array.shape[axis] = view.shape[axis];
      array.strides[axis] = view.shape[axis] == 1 ? 0 : view.strides[axis];
    }
    return array;
  }

  static Array::Type type_of(const Py_buffer& view) {
    const std::string_view format = view.format;
    if (format == "d") {
      return Array::float64;
    }
    if (format == "f") {
      return Array::float32;
    }
    if (format == "?") {
      return Array::boolean;
    }
    if (format == "i" || format == "l" || format == "q") {
      return view.itemsize == 8 ? Array::int64 : Array::int32;
    }
    throw nb::type_error("An array is not aligned, or has a dtype that is not served.");
  }

  nb::kwargs arguments_;
  std::vector<Py_buffer> views_;
  Scope scope_;
};

}  // namespace robust
