# The native engine: one shared library for each set of vector instructions, loaded by
# jaxdantzig/native/binding.py. `pip install .` runs this, and goes on without it if it fails.
cmake_minimum_required(VERSION 3.18)
project(jaxdantzig LANGUAGES CXX)

option(JAXDANTZIG_STRICT "Treat warnings as errors" OFF)
option(JAXDANTZIG_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)
set(JAXDANTZIG_COPIES widest CACHE STRING
    "On x86-64: widest (that this processor runs), all, or a list of baseline, avx2 and avx512")

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(FATAL_ERROR "The native engine needs GCC or Clang, on Linux or macOS.")
endif()
if(NOT CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(JAXDANTZIG_COPIES baseline)
elseif(JAXDANTZIG_COPIES STREQUAL "all" OR (CMAKE_CROSSCOMPILING AND JAXDANTZIG_COPIES STREQUAL "widest"))
  set(JAXDANTZIG_COPIES baseline avx2 avx512)
elseif(JAXDANTZIG_COPIES STREQUAL "widest")
  execute_process(COMMAND "${CMAKE_CXX_COMPILER}" -march=native -dM -E -x c++ /dev/null
                  OUTPUT_VARIABLE macros)
  string(REGEX MATCHALL "__(AVX2|FMA)__" avx2 "${macros}")
  string(REGEX MATCHALL "__(AVX2|FMA|AVX512(F|DQ|VL|BW))__" avx512 "${macros}")
  list(LENGTH avx2 avx2)
  list(LENGTH avx512 avx512)
  if(avx512 EQUAL 6)
    set(JAXDANTZIG_COPIES avx512)
  elseif(avx2 EQUAL 2)
    set(JAXDANTZIG_COPIES avx2)
  else()
    set(JAXDANTZIG_COPIES baseline)
  endif()
endif()

find_package(Threads REQUIRED)
find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE)

set(root "${PROJECT_SOURCE_DIR}/jaxdantzig/native")
file(GLOB_RECURSE sources CONFIGURE_DEPENDS "${root}/*.cc")
file(GLOB_RECURSE headers CONFIGURE_DEPENDS "${root}/*.h")

# binding.py refuses a library whose sources were not the ones beside it.
foreach(file IN LISTS sources headers)
  file(SHA256 "${file}" digest)
  list(APPEND digests ${digest})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS "${file}")
endforeach()
list(SORT digests)
list(JOIN digests "" joined)
string(SHA256 digest "${joined}")
list(REMOVE_ITEM sources "${root}/binding.cc")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
include_directories("${root}")
# These let loops become vector code. None of them changes what infinity and NaN mean.
add_compile_options(-fno-math-errno -fno-trapping-math -ffp-contract=fast
                    $<$<CXX_COMPILER_ID:GNU>:-fcx-limited-range>)
if(JAXDANTZIG_STRICT)
  # `|` and `&` between conditions are meant: they keep branches out of loops.
  add_compile_options(-Wall -Wextra -Werror $<$<CXX_COMPILER_ID:Clang>:-Wno-bitwise-instead-of-logical>)
endif()
if(JAXDANTZIG_SANITIZE)
  add_compile_options(-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

add_library(binding OBJECT "${root}/binding.cc")
target_include_directories(binding SYSTEM PRIVATE "${jaxlib}/include")
target_compile_definitions(binding PRIVATE "DANTZIG_SOURCES=\"${digest}\"")
target_compile_options(binding PRIVATE -O1)

set(avx2_options -mavx2 -mfma)
set(avx512_options ${avx2_options} -mavx512f -mavx512dq -mavx512vl -mavx512bw)
foreach(copy IN LISTS JAXDANTZIG_COPIES)
  add_library(engine_${copy} MODULE $<TARGET_OBJECTS:binding> ${sources})
  set_target_properties(engine_${copy} PROPERTIES PREFIX "" SUFFIX ".so")
  target_compile_options(engine_${copy} PRIVATE ${${copy}_options})
  if(JAXDANTZIG_STRICT)
    # Any copy is opened to ask which ones the processor runs, so none may run code as it is loaded.
    target_compile_options(engine_${copy} PRIVATE $<$<CXX_COMPILER_ID:Clang>:-Wglobal-constructors>)
  endif()
  # Reading these anew for each file would be a third of the build.
  target_precompile_headers(engine_${copy} PRIVATE <algorithm> <cmath> <complex>
                            <condition_variable> <functional> <numeric> <thread> <vector>)
  target_link_libraries(engine_${copy} PRIVATE Threads::Threads)
  install(TARGETS engine_${copy} DESTINATION jaxdantzig/native)
endforeach()
