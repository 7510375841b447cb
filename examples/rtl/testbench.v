// Runs the equalizer on the corner cases and the vectors of `dse export`. It stops at the first wrong word.
//   iverilog -g2012 -I DIR -o DIR/testbench examples/rtl/*.v && (cd DIR && vvp testbench)
`include "parameters.vh"

// The testbench's two helper modules stay in its file.
// verilator lint_off DECLFILENAME

// A hex file, of which every word must be there and within its width.
module hex_file #(
    parameter NAME  = "",
    parameter WORDS = 1,
    parameter WIDTH = 1
);
  reg [63:0] lines[0:WORDS-1];

  initial begin : read
    integer n;
    // Too wide for any word, so a missing line shows in a simulator without x too.
    for (n = 0; n < WORDS; n = n + 1) lines[n] = ~64'b0;
    $readmemh(NAME, lines);
    for (n = 0; n < WORDS; n = n + 1)
      if (lines[n] >> WIDTH !== 0) $fatal(1, "FAIL: %0s, line %0d is missing or too wide", NAME, n + 1);
  end

  function [WIDTH-1:0] word(input integer index);
    if (index >= WORDS) $fatal(1, "FAIL: %0s has no line %0d", NAME, index + 1);
    word = lines[index][WIDTH-1:0];
  endfunction

  task compare(input integer index, input [WIDTH-1:0] got);
    if (got !== word(index))
      $fatal(1, "FAIL: %0s, line %0d is %0h, and the equalizer gives %0h", NAME, index + 1, word(index), got);
  endtask
endmodule

// Feeds an equalizer with one set of files, of R realizations with T samples each, and checks its outputs.
module player #(
    parameter PREFIX = "",
    parameter R = 1,
    parameter T = 1
) (
    input start,
    output reg done
);
  localparam B = `ANTENNAS;
  localparam U = `USERS;
  localparam SAMPLE = `ADC_CODES_WIDTH;
  localparam MATRIX = `MATRIX_CODES_WIDTH;
  localparam ROW_BITS = `ROW_BITS_WIDTH;
  localparam MU = `MU_WIDTH;
  localparam SHIFT = `MU_SHIFT_WIDTH;
  localparam SUM = `ACCUMULATORS_WIDTH;
  localparam ESTIMATE = `ESTIMATES_WIDTH;
  localparam SYMBOL = `DECIDED_BITS_WIDTH;

  hex_file #({PREFIX, "adc_codes.hex"}, R * B * T * 2, SAMPLE) samples ();
  hex_file #({PREFIX, "matrix_codes.hex"}, R * U * B * 2, MATRIX) matrix ();
  hex_file #({PREFIX, "row_bits.hex"}, R * U, ROW_BITS) widths ();
  hex_file #({PREFIX, "mu.hex"}, R * U * 2, MU) mus ();
  hex_file #({PREFIX, "mu_shift.hex"}, R * U, SHIFT) shifts ();
  hex_file #({PREFIX, "accumulators.hex"}, R * U * T * 2, SUM) sums ();
  hex_file #({PREFIX, "estimates.hex"}, R * U * T * 2, ESTIMATE) symbols ();
  hex_file #({PREFIX, "decided_bits.hex"}, R * U * T, SYMBOL) decisions ();

  reg clock = 0;
  reg first, last;
  reg [2*SAMPLE-1:0] sample;
  reg [U*2*MATRIX-1:0] column;
  reg [U*2*MATRIX-1:0] columns[0:B-1];
  reg [U*2*MU-1:0] mu;
  reg [U*SHIFT-1:0] mu_shift;
  wire [U*2*SUM-1:0] accumulators;
  wire [U*2*ESTIMATE-1:0] estimates;
  wire [U*SYMBOL-1:0] decided_bits;

  equalizer #(U, SAMPLE, MATRIX, SUM, MU, SHIFT, ESTIMATE, SYMBOL) under_test (.*);

  // A row's words must be sign-extended from the row's own width.
  task check_width(input integer row, input signed [MATRIX-1:0] entry);
    integer width;
    reg signed [MATRIX-1:0] sign;
    width = {{(32 - ROW_BITS) {1'b0}}, widths.word(row)};
    sign  = entry >>> (width - 1);
    if (width < 1 || width > MATRIX || (|sign && !(&sign)))
      $fatal(1, "FAIL: %0srow_bits.hex, line %0d is not its row's width", PREFIX, row + 1);
  endtask

  task load_matrix(input integer r);
    integer b, u, part, row;
    reg [MATRIX-1:0] entry;
    for (u = 0; u < U; u = u + 1) begin
      row = r * U + u;
      mu_shift[u*SHIFT+:SHIFT] = shifts.word(row);
      for (part = 0; part < 2; part = part + 1) begin
        mu[(2*u+part)*MU+:MU] = mus.word(row * 2 + part);
        for (b = 0; b < B; b = b + 1) begin
          entry = matrix.word((row * B + b) * 2 + part);
          check_width(row, entry);
          columns[b][(2*u+part)*MATRIX+:MATRIX] = entry;
        end
      end
    end
  endtask

  task feed_antennas(input integer r, input integer t);
    integer b, index;
    for (b = 0; b < B; b = b + 1) begin
      index = (r * B + b) * T + t;
      first = b == 0;
      last = b == B - 1;
      column = columns[b];
      sample = {samples.word(2 * index + 1), samples.word(2 * index)};
      #1 clock = 1;
      #1 clock = 0;
    end
  endtask

  task check_outputs(input integer r, input integer t);
    integer u, part, index;
    for (u = 0; u < U; u = u + 1) begin
      index = (r * U + u) * T + t;
      for (part = 0; part < 2; part = part + 1) begin
        sums.compare(2 * index + part, accumulators[(2*u+part)*SUM+:SUM]);
        symbols.compare(2 * index + part, estimates[(2*u+part)*ESTIMATE+:ESTIMATE]);
      end
      decisions.compare(index, decided_bits[u*SYMBOL+:SYMBOL]);
    end
  endtask

  initial begin : play
    integer r, t;
    done = 0;
    @(posedge start);
    for (r = 0; r < R; r = r + 1) begin
      load_matrix(r);
      for (t = 0; t < T; t = t + 1) begin
        feed_antennas(r, t);
        check_outputs(r, t);
      end
    end
    done = 1;
  end
endmodule

module testbench;
  reg files_read = 0;
  wire corners_done, vectors_done;

  player #("corner_", `CORNER_REALIZATIONS, `CORNER_SAMPLES) corners (.start(files_read), .done(corners_done));
  player #("./", `REALIZATIONS, `SAMPLES) vectors (.start(corners_done), .done(vectors_done));

`ifdef CHAIN_REALIZATIONS
  // The equalizer's part of the whole OFDM symbols.
  wire all_done;
  player #("chain_", `CHAIN_REALIZATIONS, `CHAIN_SAMPLES) chain (.start(vectors_done), .done(all_done));
`else
  wire all_done = vectors_done;
`endif

  initial begin
    #1 files_read = 1;
    @(posedge all_done);
    $display("PASS: the accumulators, estimates and decisions of %0d symbols and %0d corner cases match",
             `REALIZATIONS * `USERS * `SAMPLES, `CORNER_REALIZATIONS);
    $finish;
  end
endmodule
