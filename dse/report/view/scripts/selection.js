// Which runs are switched on, and the line style of each. The address keeps both lists (address.js).

const FEW_RUNS = 4; // so many are all switched on at first, and are listed in one piece

class Selection {
  /**
   * `seats` has the ids of the runs that are on. A run's place there is its line style, so one that leaves, leaves null.
   * `off` has the others' ids. An address with seats alone stands for just those runs.
   */
  constructor({ seats, off }) {
    this.isNamed = seats !== null;
    this.isOpen = seats === null || off !== null;
    this.seats = seats ?? [];
    this.off = off ?? [];
  }

  /** Take in the runs that are new, each as it is `selectedAtFirst`. Tell whether the address lacks one now. */
  admit(runs) {
    const unknown = runs.filter(({ id }) => !this.seats.includes(id) && !this.off.includes(id));
    for (const run of unknown) this.set(run, this.isOpen && run.selectedAtFirst);
    return this.isNamed && this.isOpen && unknown.length > 0;
  }

  /** The reader's own choice. Runs that start after it are shown. */
  choose(run, isOn) {
    this.isOpen = true;
    this.set(run, isOn);
  }

  set({ id }, isOn) {
    this.off = toggled(this.off, id, !isOn);
    this.seats = this.seats.map((other) => (other === id ? null : other));
    if (!isOn) return;
    const free = this.seats.indexOf(null);
    this.seats[free < 0 ? this.seats.length : free] = id;
  }

  /** An only run has no switch. */
  among(runs) {
    return runs.filter((run) => runs.length === 1 || this.seats.includes(run.id));
  }

  /** Return the lists for the address. They are null where it would show the same without them. */
  lists() {
    this.isNamed ||= this.off.length > 0 || this.seats.length > FEW_RUNS;
    if (!this.isNamed) return { seats: null, off: null };
    return { seats: this.seats, off: this.isOpen ? this.off : null };
  }
}

const toggled = (list, item, present) => [...list.filter((other) => other !== item), ...(present ? [item] : [])];
