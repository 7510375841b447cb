// The equalizer that `dse export` specifies. It takes one antenna in each clock cycle, for all UEs at once.
// In every bus, UE 0 is the least significant, and within a UE, I is below Q.
module equalizer #(
    parameter USERS = 16,
    parameter SAMPLE = 4,       // these are the words' widths
    parameter MATRIX = 4,
    parameter ACCUMULATOR = 18,
    parameter MU = 6,
    parameter SHIFT = 6,
    parameter ESTIMATE = 8,
    parameter SYMBOL = 2
) (
    input clock,
    input first,                // this antenna starts a sum
    input last,                 // this one ends it: the outputs are valid after this cycle
    input [2*SAMPLE-1:0] sample,
    input [USERS*2*MATRIX-1:0] column,
    input [USERS*2*MU-1:0] mu,
    input [USERS*SHIFT-1:0] mu_shift,
    output reg [USERS*2*ACCUMULATOR-1:0] accumulators,
    output reg [USERS*2*ESTIMATE-1:0] estimates,
    output reg [USERS*SYMBOL-1:0] decided_bits
);
  localparam FRACTION = MU;  // bits of an estimate
  localparam PRODUCT = ACCUMULATOR + MU + FRACTION + ESTIMATE;
  localparam AXIS = SYMBOL / 2;  // bits on I, and on Q
  localparam HALF = 1 << (AXIS - 1);  // levels on each side of zero
  localparam signed [PRODUCT-1:0] HIGHEST = (1 << (ESTIMATE - 1)) - 1;  // that an estimate can be
  localparam signed [PRODUCT-1:0] LOWEST = ~HIGHEST;
  localparam signed [ACCUMULATOR-1:0] ZERO = 0;

  // Shifts one part of mu·accumulator to the estimate's binary point, and saturates it.
  function signed [ESTIMATE-1:0] scaled(input signed [PRODUCT-1:0] product, input [SHIFT-1:0] shift);
    reg signed [PRODUCT-1:0] value;
    begin
      value = (product <<< FRACTION) >>> shift;
      if (value > HIGHEST) value = HIGHEST;
      if (value < LOWEST) value = LOWEST;
      scaled = value[ESTIMATE-1:0];
    end
  endfunction

  // The Gray label of the level that an estimate falls on.
  function [AXIS-1:0] label(input signed [ESTIMATE-1:0] estimate);
    integer level, from_top;
    begin
      level = {{(32 - ESTIMATE) {estimate[ESTIMATE-1]}}, estimate};
      level = level >>> FRACTION;
      if (level > HALF - 1) level = HALF - 1;
      if (level < -HALF) level = -HALF;
      from_top = HALF - 1 - level;
      from_top = from_top ^ (from_top >> 1) ^ (HALF - 1);
      label = from_top[AXIS-1:0];
    end
  endfunction

  function [SYMBOL-1:0] interleaved(input [AXIS-1:0] i, input [AXIS-1:0] q);
    integer n;
    for (n = 0; n < AXIS; n = n + 1) interleaved[2*n+:2] = {i[n], q[n]};
  endfunction

  // A word n stands for the code 2n + 1.
  wire signed [SAMPLE:0] y_i = {sample[0+:SAMPLE], 1'b1};
  wire signed [SAMPLE:0] y_q = {sample[SAMPLE+:SAMPLE], 1'b1};

  genvar u;
  for (u = 0; u < USERS; u = u + 1) begin : row
    wire signed [MATRIX:0] x_i = {column[2*u*MATRIX+:MATRIX], 1'b1};
    wire signed [MATRIX:0] x_q = {column[(2*u+1)*MATRIX+:MATRIX], 1'b1};
    wire signed [MU-1:0] mu_i = mu[2*u*MU+:MU];
    wire signed [MU-1:0] mu_q = mu[(2*u+1)*MU+:MU];
    wire [SHIFT-1:0] row_shift = mu_shift[u*SHIFT+:SHIFT];
    reg signed [ACCUMULATOR-1:0] held_i, held_q;  // the sums over the antennas before this one

    always @(posedge clock) begin : step
      reg signed [ACCUMULATOR-1:0] sum_i, sum_q;
      reg signed [ESTIMATE-1:0] estimate_i, estimate_q;
      sum_i = (first ? ZERO : held_i) + x_i * y_i - x_q * y_q;
      sum_q = (first ? ZERO : held_q) + x_i * y_q + x_q * y_i;
      held_i <= sum_i;
      held_q <= sum_q;
      if (last) begin
        estimate_i = scaled(mu_i * sum_i - mu_q * sum_q, row_shift);
        estimate_q = scaled(mu_i * sum_q + mu_q * sum_i, row_shift);
        accumulators[2*u*ACCUMULATOR+:2*ACCUMULATOR] <= {sum_q, sum_i};
        estimates[2*u*ESTIMATE+:2*ESTIMATE] <= {estimate_q, estimate_i};
        decided_bits[u*SYMBOL+:SYMBOL] <= interleaved(label(estimate_i), label(estimate_q));
      end
    end
  end
endmodule
