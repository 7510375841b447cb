// One UE's output of the equalizer: the sum over the antennas of weight times sample, both complex.
//
// A code is an odd integer. Each of its bits stands for +1 or -1 times a power of two, so the word u of n bits
// is the code 2u - (2^n - 1). A real product is then Q*K products of such bits, each of which is one XNOR.
module equalizer_row #(
    parameter Q = 4,
    parameter K = 3,
    parameter ANTENNAS = 16,
    parameter WIDTH = Q + K + $clog2(ANTENNAS) + 2
) (
    input [2*ANTENNAS*Q-1:0] samples,  // the real and the imaginary word of each antenna
    input [2*ANTENNAS*K-1:0] weights,
    output [2*WIDTH-1:0] result        // real and imaginary, in two's complement
);
    // A product is twice the weighted count of equal bits, minus (2^Q - 1)(2^K - 1).
    localparam [WIDTH-1:0] OFFSET = -2 * ANTENNAS * (2**Q - 1) * (2**K - 1);

    genvar n;
    for (n = 0; n < ANTENNAS * K; n = n + 1) begin : step
        localparam ANTENNA = n / K;
        localparam PLACE = n % K;
        wire [Q-1:0] x_re = samples[2*ANTENNA*Q +: Q];
        wire [Q-1:0] x_im = samples[(2*ANTENNA+1)*Q +: Q];
        wire w_re = weights[2*ANTENNA*K + PLACE];
        wire w_im = weights[(2*ANTENNA+1)*K + PLACE];

        wire [WIDTH-1:0] re_re = {x_re ~^ {Q{w_re}}, 1'b0} << PLACE;
        wire [WIDTH-1:0] minus_im_im = {x_im ^ {Q{w_im}}, 1'b0} << PLACE;
        wire [WIDTH-1:0] re_im = {x_re ~^ {Q{w_im}}, 1'b0} << PLACE;
        wire [WIDTH-1:0] im_re = {x_im ~^ {Q{w_re}}, 1'b0} << PLACE;

        // Synthesis turns each of these two chains into a tree.
        wire [WIDTH-1:0] re, im;
        if (n == 0) begin
            assign re = OFFSET + re_re + minus_im_im;
            assign im = OFFSET + re_im + im_re;
        end else begin
            assign re = step[n-1].re + re_re + minus_im_im;
            assign im = step[n-1].im + re_im + im_re;
        end
    end

    assign result = {step[ANTENNAS*K-1].im, step[ANTENNAS*K-1].re};
endmodule
