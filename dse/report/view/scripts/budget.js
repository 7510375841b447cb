// The budget's field and slider. The field takes text, because a browser's number field reads "0,1" as 1.

const STEP_DB = 0.01;
const STEPS = { ArrowUp: 1, ArrowDown: -1, PageUp: 10, PageDown: -10 };

/** Return how many steps a key asks for. Such a key does nothing else. */
function takeSteps(event) {
  if (!(event.key in STEPS)) return 0;
  event.preventDefault();
  return STEPS[event.key] * (event.shiftKey ? 10 : 1);
}

class BudgetControl {
  /** `onChange` gets a number, or null while the field holds none. */
  constructor(onChange) {
    this.onChange = onChange;
    this.field = element("input", {
      id: "budget", type: "text", inputmode: "decimal", role: "spinbutton", autocomplete: "off",
      input: () => onChange(this.typed),
      keydown: (event) => this.stepField(event),
    });
    this.slider = element("input", {
      id: "slider", type: "range", step: STEP_DB, "aria-label": "Loss budget in dB",
      input: () => onChange(this.slider.valueAsNumber),
      keydown: (event) => this.stepSlider(event),
    });
    this.node = element("div", { id: "control" }, element("label", {}, "Cheapest within ", this.field, " dB"), this.slider);
  }

  get typed() {
    return readNumber(this.field.value.replace(/dB\s*$/i, ""));
  }

  stepField(event) {
    const steps = takeSteps(event);
    if (!steps) return;
    this.field.value = +((this.typed ?? this.slider.valueAsNumber) + steps * STEP_DB).toFixed(10);
    this.onChange(this.typed);
  }

  /** The browser's own page is a tenth of the slider, however long that is. */
  stepSlider(event) {
    const steps = takeSteps(event);
    if (!steps) return;
    this.slider.stepUp(steps);
    this.onChange(this.slider.valueAsNumber);
  }

  show(budget, [left, right]) {
    Object.assign(this.slider, { min: Math.floor(10 * left) / 10, max: Math.ceil(10 * right) / 10 });
    this.field.setAttribute("aria-invalid", budget === null);
    if (budget === null) return;
    this.slider.value = this.field.ariaValueNow = budget;
    if (this.typed !== budget) this.field.value = budget;
  }
}
