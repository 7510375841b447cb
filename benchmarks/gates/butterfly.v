// The radix-4 butterfly of dse.nn.FixedPointFFT: y_k = fit(T_k * sum_m (-j)^(k*m) * x_m / 2^B).
// All words are in two's complement, each real part below its imaginary part.
module butterfly #(parameter B = 8) (
    input [8*B-1:0] words,         // x_0 to x_3
    input [6*(B+1)-1:0] twiddles,  // T_1 to T_3, with B - 1 fractional bits. T_0 is one.
    output [8*B-1:0] result
);
    localparam SUM = B + 2;
    localparam TWIDDLE = B + 1;
    localparam EXACT = 2 * B + 2;

    wire signed [B-1:0] re0, im0, re1, im1, re2, im2, re3, im3;
    assign {im3, re3, im2, re2, im1, re1, im0, re0} = words;

    wire signed [B:0] even_sum_re = re0 + re2;
    wire signed [B:0] even_sum_im = im0 + im2;
    wire signed [B:0] even_difference_re = re0 - re2;
    wire signed [B:0] even_difference_im = im0 - im2;
    wire signed [B:0] odd_sum_re = re1 + re3;
    wire signed [B:0] odd_sum_im = im1 + im3;
    wire signed [B:0] odd_difference_re = re1 - re3;
    wire signed [B:0] odd_difference_im = im1 - im3;

    wire signed [SUM-1:0] sum_re [0:3];
    wire signed [SUM-1:0] sum_im [0:3];
    assign sum_re[0] = even_sum_re + odd_sum_re;
    assign sum_im[0] = even_sum_im + odd_sum_im;
    assign sum_re[1] = even_difference_re + odd_difference_im;
    assign sum_im[1] = even_difference_im - odd_difference_re;
    assign sum_re[2] = even_sum_re - odd_sum_re;
    assign sum_im[2] = even_sum_im - odd_sum_im;
    assign sum_re[3] = even_difference_re - odd_difference_im;
    assign sum_im[3] = even_difference_im + odd_difference_re;

    genvar k;
    for (k = 0; k < 4; k = k + 1) begin : leg
        wire signed [EXACT-1:0] re, im;
        if (k == 0) begin
            assign re = sum_re[0] <<< (B - 1);
            assign im = sum_im[0] <<< (B - 1);
        end else begin
            wire [TWIDDLE-1:0] t_re, t_im;
            assign {t_im, t_re} = twiddles[2*TWIDDLE*(k-1) +: 2*TWIDDLE];
            two_products #(.N(SUM), .M(TWIDDLE), .WIDTH(EXACT), .SUBTRACT(1))
                real_part (sum_re[k], t_re, sum_im[k], t_im, re);
            two_products #(.N(SUM), .M(TWIDDLE), .WIDTH(EXACT), .SUBTRACT(0))
                imaginary_part (sum_re[k], t_im, sum_im[k], t_re, im);
        end
        fit #(.B(B)) fit_re (re, result[2*k*B +: B]);
        fit #(.B(B)) fit_im (im, result[(2*k+1)*B +: B]);
    end
endmodule

// a*s + b*t or a*s - b*t, after Baugh and Wooley: no row is sign-extended, and one constant makes up for that.
module two_products #(parameter N = 10, M = 9, WIDTH = 18, SUBTRACT = 0) (
    input [N-1:0] a,
    input [M-1:0] s,
    input [N-1:0] b,
    input [M-1:0] t,
    output [WIDTH-1:0] total
);
    localparam [N-1:0] SIGN = 2**(N-1);
    localparam [WIDTH-1:0] OFFSET = 2**M - SUBTRACT - 2**N * (2**M - 1);

    genvar place;
    for (place = 0; place < M; place = place + 1) begin : step
        // A row that counts negatively is inverted.
        localparam IS_SIGN = place == M - 1;
        localparam [N-1:0] A_FLIPS = IS_SIGN ? ~SIGN : SIGN;
        localparam [N-1:0] B_FLIPS = IS_SIGN != SUBTRACT ? ~SIGN : SIGN;
        wire [WIDTH-1:0] a_row = {(a & {N{s[place]}}) ^ A_FLIPS} << place;
        wire [WIDTH-1:0] b_row = {(b & {N{t[place]}}) ^ B_FLIPS} << place;

        // Synthesis turns this chain into a tree.
        wire [WIDTH-1:0] sum;
        if (place == 0) assign sum = OFFSET + a_row + b_row;
        else assign sum = step[place-1].sum + a_row + b_row;
    end

    assign total = step[M-1].sum;
endmodule

// Divide by 2^B, round half to even, and saturate to B bits.
module fit #(parameter B = 8) (
    input [2*B+1:0] exact,
    output [B-1:0] word
);
    wire rounds_up = exact[B-1] & (|exact[B-2:0] | exact[B]);
    wire [B+1:0] rounded = exact[2*B+1:B] + rounds_up;
    wire is_negative = rounded[B+1];
    wire is_in_range = rounded[B:B-1] == {2{is_negative}};
    assign word = is_in_range ? rounded[B-1:0] : {is_negative, {(B-1){~is_negative}}};
endmodule
