//! Least squares with whole weights. Each is rounded in turn, and the rest make up for it.

/// Keeps weights near their start, as a share of a function's mean energy. With none they grow
/// past INT4's range, since neurons are much alike.
const DAMPING: f64 = 1e-4;

pub fn mean(values: &[f32]) -> f32 {
    values.iter().sum::<f32>() / values.len() as f32
}

fn dot(one: &[f32], other: &[f32]) -> f64 {
    let products = one
        .iter()
        .zip(other)
        .map(|(&one, &other)| f64::from(one) * f64::from(other));
    products.sum()
}

fn subtract(row: &mut [f64], other: &[f64], times: f64) {
    row.iter_mut()
        .zip(other)
        .for_each(|(value, other)| *value -= times * other);
}

/// Gauss-Jordan, in place. The matrix is positive definite, so no pivot is zero.
fn invert(matrix: &mut [Vec<f64>]) {
    for at in 0..matrix.len() {
        let mut pivot_row = std::mem::take(&mut matrix[at]);
        let pivot = std::mem::replace(&mut pivot_row[at], 1.0);
        pivot_row.iter_mut().for_each(|value| *value /= pivot);
        for row in matrix.iter_mut().filter(|row| !row.is_empty()) {
            let times = std::mem::take(&mut row[at]);
            subtract(row, &pivot_row, times);
        }
        matrix[at] = pivot_row;
    }
}

/// Functions to fit with, each given by its value in the same states.
pub struct Basis {
    /// Each less its mean.
    functions: Vec<Vec<f32>>,
    means: Vec<f32>,
    /// The inverse of their damped Gram matrix.
    inverse: Vec<Vec<f64>>,
    /// The strongest first, so that the weak ones are left for the finest corrections.
    order: Vec<usize>,
}

impl Basis {
    pub fn new(mut functions: Vec<Vec<f32>>) -> Self {
        let means: Vec<f32> = functions.iter().map(|function| mean(function)).collect();
        for (function, mean) in functions.iter_mut().zip(&means) {
            function.iter_mut().for_each(|value| *value -= mean);
        }
        let products = |one: &Vec<f32>| functions.iter().map(|other| dot(one, other)).collect();
        let mut gram: Vec<Vec<f64>> = functions.iter().map(products).collect();
        let mut order: Vec<usize> = (0..gram.len()).collect();
        order.sort_by(|&one, &other| gram[other][other].total_cmp(&gram[one][one]));
        let energy = order.iter().map(|&at| gram[at][at]).sum::<f64>() / gram.len() as f64;
        for &at in &order {
            gram[at][at] += DAMPING * energy.max(1.0);
        }
        invert(&mut gram);
        Self {
            functions,
            means,
            inverse: gram,
            order,
        }
    }

    fn residuals(&self, weights: &[f32], mut goals: Vec<f32>) -> Vec<f32> {
        for (function, weight) in self.functions.iter().zip(weights) {
            goals
                .iter_mut()
                .zip(function)
                .for_each(|(goal, value)| *goal -= weight * value);
        }
        goals
    }

    /// Weights that `round` leaves alone, and a bias, whose sum of functions is near the goals.
    pub fn fit(
        &self,
        start: &[f32],
        goals: Vec<f32>,
        round: impl Fn(f32) -> f32,
    ) -> (Vec<f32>, f32) {
        let (level, residuals) = (mean(&goals), self.residuals(start, goals));
        let mut weights: Vec<f64> = start.iter().map(|&weight| weight.into()).collect();
        for (function, column) in self.functions.iter().zip(&self.inverse) {
            subtract(&mut weights, column, -dot(function, &residuals));
        }

        let (mut inverse, mut whole) = (self.inverse.clone(), vec![0.0; start.len()]);
        for &at in &self.order {
            // Once a weight is fixed, its row and column leave the problem.
            let row = std::mem::take(&mut inverse[at]);
            whole[at] = round(weights[at] as f32);
            let error = weights[at] - f64::from(whole[at]);
            subtract(&mut weights, &row, error / row[at]);
            for other in inverse.iter_mut().filter(|other| !other.is_empty()) {
                let times = other[at] / row[at];
                subtract(other, &row, times);
            }
        }
        let bias = level - dot(&whole, &self.means) as f32;
        (whole, bias)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn twins_share_a_weight_that_neither_could_round_to() {
        let basis = Basis::new(vec![vec![0.0, 10.0, 20.0]; 3]);
        let (weights, bias) = basis.fit(&[1.0 / 3.0; 3], vec![5.0, 15.0, 25.0], f32::round);
        assert_eq!((weights.iter().sum::<f32>(), bias), (1.0, 5.0));
    }

    proptest! {
        #[test]
        fn whole_weights_are_found_again_from_any_start(weights in [-8..8i8, -8..8i8], start in [-8.0..8f32, -8.0..8f32]) {
            let functions = vec![vec![0.0, 3.0, 1.0, 9.0], vec![4.0, 0.0, 7.0, 2.0]];
            let weights = weights.map(f32::from);
            let goals = (0..4).map(|at| weights[0] * functions[0][at] + weights[1] * functions[1][at] + 6.0).collect();
            prop_assert_eq!(Basis::new(functions).fit(&start, goals, f32::round), (weights.to_vec(), 6.0));
        }
    }
}
