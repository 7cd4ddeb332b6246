# The compiled stages: one source, built once for each instruction set. Separate modules keep the
# linker from sharing a function between them, so none runs an instruction that it did not ask for.
cmake_minimum_required(VERSION 3.18)
project(robust_xp LANGUAGES CXX)

option(ROBUST_XP_STRICT "Make warnings errors" OFF)
option(ROBUST_XP_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

if(CMAKE_CXX_COMPILER_ID STREQUAL "MSVC")
  message(FATAL_ERROR "The compiled stages need the vector extensions of GCC or Clang. "
                      "With Visual Studio, add its Clang tools and set CMAKE_ARGS=-TClangCL.")
endif()
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 ${flags_avx2} -mavx512f -mavx512dq -mavx512vl)
set(instruction_sets baseline)
# MinGW's GCC misaligns AVX vectors on the stack (GCC bug 54412).
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64"
   AND NOT (WIN32 AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU"))
  list(APPEND instruction_sets avx2 avx512)
endif()
set(ROBUST_XP_INSTRUCTIONS ${instruction_sets} CACHE STRING "The instruction sets to build for")

set(common_flags -O2 -ftree-vectorize -ffp-contract=fast -fno-math-errno -Wall -Wextra -Wno-psabi)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  list(APPEND common_flags -fpeel-loops)
else()
  list(APPEND common_flags -Wcomma)
endif()
if(ROBUST_XP_STRICT)
  list(APPEND common_flags -Werror)
endif()

foreach(name IN LISTS ROBUST_XP_INSTRUCTIONS)
  nanobind_add_module(_${name} NB_STATIC NB_SUPPRESS_WARNINGS NOMINSIZE robust_xp/_native/src/module.cpp)
  target_compile_features(_${name} PRIVATE cxx_std_17)
  target_compile_definitions(_${name} PRIVATE MODULE_NAME=_${name})
  set(flags ${flags_${name}} ${common_flags})
  if(MSVC)  # clang-cl, which reads options as MSVC does unless they are marked
    list(TRANSFORM flags PREPEND "/clang:")
  endif()
  target_compile_options(_${name} PRIVATE ${flags})
  target_link_libraries(_${name} PRIVATE Threads::Threads)
  if(ROBUST_XP_SANITIZE)
    set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
    target_compile_options(_${name} PRIVATE ${sanitizers} -O1 -g1)
    target_link_options(_${name} PRIVATE ${sanitizers})
  endif()
  install(TARGETS _${name} LIBRARY DESTINATION robust_xp/_native)
endforeach()
